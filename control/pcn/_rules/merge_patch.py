"""JSON merge patch (RFC 7396)."""

from collections.abc import Mapping


def merge_patch(target: object, patch: object) -> object:
    """Tables merge key by key, null removes a key, and anything else replaces."""
    if not isinstance(patch, Mapping):
        # A bare rate stands for its table, and must not wipe the depth that is set there.
        return {**target, "rate": patch} if isinstance(target, Mapping) and "rate" in target else patch
    merged = dict(target) if isinstance(target, Mapping) else {}
    for key, value in patch.items():
        # A key that an existing table lacks stays as null, so that a misspelt one is refused, not ignored.
        if value is None and (key in merged or not isinstance(target, Mapping)):
            merged.pop(key, None)
        else:
            merged[key] = merge_patch(merged.get(key), value)
    return merged
