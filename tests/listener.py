"""A predictor that writes down the hints that reach it."""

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
