"""What outlives the process: the state `folder`, and the `journal` with its `seal`, `proof` and `writer`."""
