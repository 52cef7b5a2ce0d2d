"""What loss is traded against: protection, reliability and room for generation.

hosting      the generation that each bus can take
reliability  the indices, with the restoration's word on what a tie can carry
by_feeder    a state's figures for each feeder
state        all of these for one state, which `sda assess` prints
comparison   two states by feeder, and what gets worse
"""
