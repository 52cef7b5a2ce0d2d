"""The stages of the structural decomposition approach."""
