"""The methods, one module or package each. `registry` names them."""

from pkgutil import resolve_name

from pp_robust_se.methods.base import Method
from pp_robust_se.methods.registry import REGISTRY

METHODS: dict[str, type[Method]] = {
    name: resolve_name(f"{__name__}.{path}") for name, (path, _) in REGISTRY.items()
}
