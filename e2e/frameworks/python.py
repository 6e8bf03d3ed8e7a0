"""redis-py, Django, django-redis, Flask-Caching, Flask-Limiter and Celery."""

import os
import sys
import threading
import time

import celery
import django
import flask
import flask_caching
import flask_limiter
import redis
from django.conf import settings
from django.core.cache import caches

URL = os.environ["REDIS_URL"]
plain = redis.Redis.from_url(URL)
other_database = redis.Redis.from_url(URL.removesuffix("/1"))
other_database.set("py:lock", "database 0")

settings.configure(
    CACHES={
        "default": {"BACKEND": "django.core.cache.backends.redis.RedisCache", "LOCATION": URL},
        "django-redis": {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": URL},
        "memcached": {
            "BACKEND": "django.core.cache.backends.memcached.PyMemcacheCache",
            "LOCATION": os.environ["OPEN_MEMCACHED_ADDRESS"],
        },
        "pylibmc": {
            "BACKEND": "django.core.cache.backends.memcached.PyLibMCCache",
            "LOCATION": os.environ["MEMCACHED_ADDRESS"],
            "OPTIONS": {"binary": True, "username": "default", "password": os.environ["PASSWORD"]},
        },
    }
)
django.setup()

site = flask.Flask("site")
pages = flask_caching.Cache(site, config={"CACHE_TYPE": "RedisCache", "CACHE_REDIS_URL": URL})
limiter = flask_limiter.Limiter(lambda: flask.request.args["user"], app=site, storage_uri=URL)
site.get("/")(limiter.limit("2/hour")(lambda: "hello"))

tasks = celery.Celery(backend=URL)


def redis_py(n):
    assert plain.pipeline().set("py:a", n).set("py:b", -n).mget("py:a", "py:b").execute()[2] == [
        str(n).encode(),
        str(-n).encode(),
    ]
    with plain.lock("py:lock", timeout=60) as lock:
        assert not plain.lock("py:lock").acquire(blocking=False)
        assert lock.extend(5)
    assert other_database.get("py:lock") == b"database 0"

    def swap(pipeline):
        a, b = pipeline.mget("py:a", "py:b")
        pipeline.multi()
        pipeline.mset({"py:a": b, "py:b": a})

    plain.transaction(swap, "py:a", "py:b")
    assert int(plain.get("py:b")) == n


def django_caches(n):
    for name in settings.CACHES:
        values = {f"{name}:{k}": [n, k] for k in range(20)}
        caches[name].set_many(values, 60)
        assert caches[name].get_many(values) == values
    cache = caches["django-redis"]
    cache.set("count", n)
    assert cache.incr("count") == n + 1
    assert len(cache.keys("django-redis:*")) == cache.delete_pattern("django-redis:*") == 20


def flask_extensions(n):
    pages.set("page", n)
    assert pages.get("page") == n
    assert pages.clear() and pages.get("page") is None
    statuses = [site.test_client().get(f"/?user={n}").status_code for _ in range(3)]
    assert statuses == [200, 200, 429]


def celery_results(n):
    def work():
        time.sleep(0.02)
        tasks.backend.mark_as_done(f"task-{n}", n)

    threading.Thread(target=work).start()
    assert tasks.AsyncResult(f"task-{n}").get(timeout=30) == n


closed = threading.Thread(target=sys.stdin.read, daemon=True)
closed.start()
print("started", flush=True)
rounds = 0
while closed.is_alive():
    for play in (redis_py, django_caches, flask_extensions, celery_results):
        play(rounds)
    rounds += 1
assert rounds > 10
print(f"Python frameworks: {rounds} rounds")
