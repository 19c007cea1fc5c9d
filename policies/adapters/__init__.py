"""Other people's agents as our policies. `subject.prepare` is the way in."""
