"""What outlives the process: the state `folder`, the `journal` in it, and the journal's `writer`."""
