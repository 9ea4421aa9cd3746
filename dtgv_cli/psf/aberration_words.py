"""Names a microscope's aberrations, each with its usual cause and its remedy."""

from dtgv_cli.common.optics import Zernike

SPHERICAL_CAUSE = (
    "as from a wrong cover slip, correction collar or immersion medium; check those three against the objective"
)


def lopsided_in_words(coma: Zernike, astigmatism: Zernike) -> list[str]:
    words = []
    if coma.waves:
        words.append(
            f"{coma.waves:.2f} waves of coma, with its flare towards {coma.degrees:.0f}°, as from a tilted cover slip; "
            "level the slide in its holder, and look for a bubble in the immersion medium"
        )
    if astigmatism.waves:
        words.append(
            f"{astigmatism.waves:.2f} waves of astigmatism, along {astigmatism.degrees:.0f}° in the later planes, as "
            "from a bent dichroic mirror or cover slip; loosen what clamps it, or try another filter cube"
        )
    return words
