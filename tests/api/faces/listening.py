from tests.system.steps import until


class Listener:
    """Notes every callback."""

    def __init__(self):
        self.calls = []
        self._read = {}

    def __getattr__(self, name):
        return lambda *arguments: self.calls.append((name, arguments))

    def all(self, name):
        """A callback's one argument, or the tuple of them."""
        return [it[0] if len(it) == 1 else it for called, it in self.calls if called == name]

    async def next(self, name, condition=lambda _: True):
        while True:
            place = self._read.get(name, 0)
            await until(lambda: len(self.all(name)) > place)  # noqa: B023
            self._read[name] = place + 1
            if condition(found := self.all(name)[place]):
                return found

    def connection_calls(self):
        """The connection's callbacks, with YD's number in place of a `connection_event`."""
        names = ("connection_event", "login", "group_max_order_ref", "finish_init", "caughtup")
        return [it[0] if name == names[0] else name for name, it in self.calls if name in names]
