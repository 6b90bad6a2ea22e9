"""A scenario over many values of its keys.

`cases` says what is varied, `planning` makes `jobs` of that, and `dispatch` hands them to an
executor, with the files that `packing` has gathered.
Wherever that runs a job, `workers` passes it to a process that calls `evaluation`.
The rows go to the `journal`.
"""
