"""Optimizers that step along the gradients in `.grad`, our own and wrapped ones.

`preflight.py` checks before anything moves. `fused.py` hands the kernels what they can take,
`partition.py` cuts the rest into blocks, local or gathered under FSDP2, and `steps.py` retracts all
of those or none. `observer.py` publishes the records of a plain torch optimizer.

A step reads two flags from the device: whether the gradients are finite, and whether the results
are. The polar retractions of all blocks read one vector, to choose their iteration counts.
"""
