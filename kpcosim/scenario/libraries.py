def load_all() -> None:
    pass
