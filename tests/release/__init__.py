"""What the releases (commits 63fb8dd and 0a16970) promised: their interface, and their answers.

Everything here uses public names alone, so that it holds however the modules are arranged.
`test_interface.py` lists the names, arguments and flags. `cases/` makes calls, `answers/` holds
what the release gave for them, and `record.py` writes those files. Additions pass; removals and
changes fail. New warnings pass too.

Answers are held to nine digits, but for those that rest on integration, imputation or `learn`.
These may move by a few times their Monte Carlo error: `noise.py` measures it, for `errors/`.

Each module of `cases/` is an area: analysis, anticipation, cohorts, commands, design, files,
learning, models, results and sampling. To run one area, or one case of it:

    pytest tests/release -k "answers and analysis-"
    pytest tests/release -k "analysis-imputation"
"""
