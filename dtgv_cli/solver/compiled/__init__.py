"""The steps of solver/steps.py, fused into a few passes over memory and compiled for the CPU.

Nothing here is needed to understand the method. The tests hold these kernels to the steps in array code.
"""
