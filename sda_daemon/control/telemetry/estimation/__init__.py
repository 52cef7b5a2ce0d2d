"""State estimation: the loads that fit the measurements best, and how far they may be off.

`regulation` puts source voltages and taps into the model. `estimator` finds the feeders whose `meters` have
changed, and runs `least_squares` on each, with the `sensitivity` of its tree and its `pseudo_measurements`.
`residuals` says whether one meter explains a disagreement, and `findings` when to believe that.
`margins` turns what stays uncertain into tighter limits.
"""
