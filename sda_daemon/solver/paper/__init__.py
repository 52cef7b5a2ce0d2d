"""Our reading of the structural decomposition approach as Li, Liu, Chen, Chen and Catalão published it.

Equations are numbered as in their paper. docs/paper-method.md says how its open choices are read.
"""
