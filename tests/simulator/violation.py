class Violation(BaseException):
    """A broken rule. It is no Exception, because ydServer survives any that a seat raises."""

    def __init__(self, kind, text):
        super().__init__(f"{kind}: {text}")
        self.kind = kind
