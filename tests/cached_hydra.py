"""Spares Hydra from reading and merging the same built-in configs for each of the tests' hundreds of commands.

A command still parses and applies its own overrides. A search path with a folder of the test's own is never cached, and
a command in a process of its own has no cache.
"""

import pickle

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.core_plugins.importlib_resources_config_source import ImportlibResourcesConfigSource
from hydra.core.config_store import ConfigStore

_UNCHANGING = {"pkg://hydra.conf", "pkg://torchgram.configs", "structured://"}


def _cache(owner, name, key_of):
    """Each call gets a copy, since Hydra changes what it is given. A key of None means that it must not be cached."""
    original, results = getattr(owner, name), {}

    def cached(*arguments, **named):
        if (key := key_of(*arguments, **named)) is None:
            return original(*arguments, **named)
        if key not in results:
            results[key] = pickle.dumps(original(*arguments, **named))
        return pickle.loads(results[key])

    setattr(owner, name, cached)


def _file(source, config_path):
    return (source.provider, source.path, config_path) if source.full_path() in _UNCHANGING else None


def _merged(_, defaults, repo):
    if {source.full_path() for source in repo.get_sources()} <= _UNCHANGING:
        return tuple((default.config_path, default.package) for default in defaults)
    return None


def install():
    _cache(ImportlibResourcesConfigSource, "load_config", _file)
    _cache(ConfigLoaderImpl, "_compose_config_from_defaults_list", _merged)
    # Each composition would copy the whole store, although loading from it makes a copy too.
    ConfigStore.__deepcopy__ = lambda store, _: store
