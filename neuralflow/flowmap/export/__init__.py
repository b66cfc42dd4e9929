"""A finished flow map outside torch. Each writer reads the map's description.

exporting        `flow.export`: the checks, and the choice of a writer
summary          what a file tells its reader about the map
identifiers      users' names as identifiers and in comments
single_precision the error that float32 adds
c_tables         the description as C arrays; the files in c/ evaluate them
c_files          the C file and its header
compiler         builds and loads C, with a cache
compiled         `flow.compiled`
onnx_graph       operations that record an ONNX graph
onnx_file        the ONNX model
python_file      the module that needs NumPy alone
"""
