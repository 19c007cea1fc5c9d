"""Reading other people's agents as policies of ours. `recognition.recognise` is the way in."""
