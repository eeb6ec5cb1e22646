"""The errors that a caller can mend."""

LFS_POINTER = "is a Git LFS pointer, and not the file itself: run `git lfs pull`"


class LinkAdaptError(Exception):
    """Base of every error whose message is meant for the user."""


class InvalidInputError(LinkAdaptError, ValueError):
    """A request, option or file that cannot be used. `field` names the part at fault."""

    def __init__(self, field: str, cause: str) -> None:
        super().__init__(field, cause)
        self.field = field
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.field}: {self.cause}"

    def within(self, parent: str) -> "InvalidInputError":
        """The same error, for a field that is part of `parent`. Either name may be empty."""
        dot = "." if parent and self.field and not self.field.startswith("[") else ""
        return type(self)(parent + dot + self.field, self.cause)


class LimitError(InvalidInputError):
    """A sound request for which there is no room. `field` names the part, `cause` the limit."""


class BundleError(LinkAdaptError):
    """A model bundle that cannot be loaded. The message names the file."""


class ServerError(LinkAdaptError):
    """A call that failed for a reason other than its input. `code` names the gRPC status."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


def quoted(value: object, limit: int = 40) -> str:
    """A user's value, escaped and cut short so that it is safe in a message or a gRPC trailer."""
    text = ascii(value)
    return text if len(text) <= limit else text[:limit] + "..."


def is_lfs_pointer(content: bytes) -> bool:
    return content.startswith(b"version https://git-lfs")
