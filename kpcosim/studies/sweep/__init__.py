"""A scenario over many values of its keys.

`cases` says what is varied, `planning` makes jobs of that, and `dispatch` hands them to an
executor and their rows to the `journal`. Wherever the executor runs a job, a `station` passes it to
a `worker` process of its own, in which `serving` calls `evaluation`.
"""
