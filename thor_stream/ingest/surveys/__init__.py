"""One module for each survey's alerts, which holds that survey's quirks and has the four functions of `survey.Survey`.

It imports `astro`, and the packets, cutouts and designations of `ingest`.
"""

import pkgutil

from thor_stream.errors import InputError


def check_survey(name: str) -> str:
    names = [module.name for module in pkgutil.iter_modules(__path__) if module.name != "packet_writer"]
    if name not in names:
        raise InputError(f"There is no survey {name!r}. Give one of: {', '.join(names)}.")
    return name
