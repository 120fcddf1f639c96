"""The spatial prior, which lets neighbouring pixels lend each other evidence. docs/methods.md has the method.

`prior` chooses its weights, `penalty` builds it for a block of the image, and `balance` weighs it against the data.
"""
