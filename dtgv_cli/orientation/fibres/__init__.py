"""The fibres' centre lines, and how their length is spread over the directions.

A structure tensor weighs a fibre by its contrast and its width, and gives one direction between two that cross. So the
statistics count short pieces of centre line, each by its length alone.
"""
