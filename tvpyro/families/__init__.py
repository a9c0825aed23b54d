"""One file for each family. Importing this enters them all in `core.family.FAMILIES`."""

import importlib
import pkgutil

for module in pkgutil.iter_modules(__path__):
    importlib.import_module(f".{module.name}", __name__)
