"""What release 0.1.0 (commit 63fb8dd) promised: its interface, and its answers.

Everything here uses public names alone, so that it holds however the modules are arranged.
`test_interface.py` lists the names, arguments and flags. `cases/` makes calls, `answers/` holds
what the release gave for them, and `record.py` writes those files. Additions pass; removals and
changes fail. New warnings pass too.

Each module of `cases/` is an area: analysis, anticipation, design, files (with the command line)
and sampling. To run one area, or one case of it:

    pytest tests/release -k "answers and analysis-"
    pytest tests/release -k "analysis-imputation"
"""
