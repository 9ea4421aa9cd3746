"""Which channel of a calibration file, such as a PSF or a dark frame, belongs to each channel of an image."""

from collections.abc import Sequence

from dtgv_cli.errors import InputError


def channels_by_name(own_names: Sequence[str], image_names: Sequence[str]) -> list[int] | None:
    """The file's channel for each of the image's, or None where the names do not tell, so that their order counts.

    Letter case and spaces are ignored. Names that contradict the order, and do not settle it, raise an InputError.
    """
    own, wanted = (["".join(name.split()).casefold() for name in names] for names in (own_names, image_names))
    if len(own) < 2 or not wanted:
        return None
    places = [own.index(name) if name and own.count(name) == wanted.count(name) == 1 else None for name in wanted]
    if None not in places:
        return [place for place in places if place is not None]
    if len(own) == len(wanted) and any(place not in (None, channel) for channel, place in enumerate(places)):
        raise InputError(
            f"its channels are {', '.join(own_names)}, which do not match the image's {', '.join(image_names)}; "
            "give them the same names, or give one file for each channel"
        )
    return None
