"""Runs a model's graph in one kernel, so that PyTensor has almost nothing to compile.

PyTensor compiles each node of a graph, at up to a second each, and the gradient of a regression has
hundreds. So as it compiles a function, one rewrite replaces those nodes with a single operation,
which interprets a list of instructions. The model's own graph is not changed.

    rewrite.py     finds the nodes that can be replaced, and replaces them
    rules.py       writes each kind of node in terms of vectors
    vectors.py     holds the vectors, and does arithmetic on arrays of their entries
    schedule.py    gives the vectors their places in memory, and lists the instructions
    operation.py   the operation that runs them
"""
