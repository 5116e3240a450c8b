"""A CTP program that a test steers: each call of a method of `Remote` is made on its `Api`."""

import asyncio
import json
import sys
from contextlib import contextmanager

from tests.api.ctp.binding import Api, start


def obey(library):
    api = Api(library)
    for line in sys.stdin:
        name, arguments, keywords = json.loads(line)
        found = getattr(api, name)
        result = found(*arguments, **keywords) if callable(found) else found
        print(json.dumps(result, default=lambda _: None))


class Remote:
    def __init__(self, process):
        self._process = process

    def __getattr__(self, name):
        async def call(*arguments, **keywords):
            print(json.dumps([name, arguments, keywords]), file=self._process.stdin, flush=True)
            answer = await asyncio.to_thread(self._process.stdout.readline)
            assert answer, self._process.stderr.read()
            return json.loads(answer)

        return call


@contextmanager
def remote(library, environment, **options):
    process = start(obey, environment, library, **options)
    try:
        yield Remote(process)
    finally:
        process.kill()
        print(process.communicate()[1])
