"""What a release offers to other programs, and what a later tree has lost of it.

Each part has `record()`, which describes the imported KOM, and `losses(recorded)`.
"""
