"""The training aids of practice mode.

Each is a module with one subclass of `Aid`, and has a switch of the module's name in `PracticeOptions`.
"""
