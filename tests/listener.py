"""A predictor that writes down the hints that reach it."""

import json
from pathlib import Path

from cachefolio_predictors.policies.fifo import FIFO


class Listener(FIFO):
    def __init__(self, capacity, seed, heard):
        super().__init__(capacity, seed)
        self.heard = heard

    def serve_request(self, request):
        self.heard.append((request.key, request.hints, request.time))
        return self.request(request.key, request.size, request.cost)

    def add_hints(self, key, hints, time):
        self.heard.append(("late", key, hints, time))


class Diarist(Listener):
    """For a predictor's process. Its diary, in the current folder, is named after its capacity."""

    def __init__(self, capacity, seed):
        super().__init__(capacity, seed, self)
        self._diary = Path(f"{capacity}.jsonl")
        self._diary.write_text("")

    def append(self, heard):
        with self._diary.open("a") as diary:
            print(json.dumps(heard), file=diary)
