"""Import optional dependencies, with an error message that names the extra to install."""

from importlib import import_module
from types import ModuleType

# Messages for the modules that their extra does not install on every supported Python version.
_MISSING_MODULE_MESSAGES = {
    "cirq_google": "Google's devices and gates need cirq-google, which requires Python 3.14;"
    " in a Python 3.14 environment, install it with: pip install cirq-google",
}


def import_optional(module: str, extra: str) -> ModuleType:
    """Import an optional dependency.

    Args:
        module: The name of the module.
        extra: The extra of khk-compile that installs it.

    Returns:
        The module.

    Raises:
        ImportError: `module` cannot be imported. The message has the command that installs it.

    >>> import_optional("math", "all").__name__
    'math'
    """
    try:
        return import_module(module)
    except ImportError as error:
        if module in _MISSING_MODULE_MESSAGES:
            raise ImportError(f"{_MISSING_MODULE_MESSAGES[module]} ({error})") from None
        raise ImportError(
            f"this needs {module}, which cannot be imported ({error});"
            f" install it with: pip install 'khk-compile[{extra}]'"
        ) from error
