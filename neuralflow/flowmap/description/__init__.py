"""The *description* of a finished flow map: plain data, and the formulas that evaluate it.

Python's calls and all exports read this one description. `flowmap/describing.py` makes it from a
run's record. These modules import only NumPy and each other, since an exported Python file is a
copy of them, in this order.

    operations    the array functions by which the formulas run in NumPy, torch or ONNX
    coordinates   from the inputs to what the links work on, and back to the states
    constraints   constants, signs and linear invariants
    coverage      where the map was trained and checked
    layers        one link: its layers, of which some are polynomials in t
    schedule      which link covers which time
    whole         the parts together, and their evaluation at one time or at sorted times
    batches       points and times of any shapes
    interface     calls with NumPy arrays, and the checks of their arguments
"""
