"""What is out of register: a scanner's rows, a stack's planes, a stage scan, and the colours of the channels."""
