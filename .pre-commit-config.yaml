# The hooks use the environment of ./run, so that they agree with CI.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and clang-format
        entry: ./run lint
        language: system
        types_or: [python, jupyter, toml, c++, cuda]
        pass_filenames: false
