"""Who submits, and the header of each site: from its stream, and from the settings."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from thor_stream.errors import InputError
from thor_stream.ingest.ades_header import EMAIL, SiteHeader
from thor_stream.ingest.consumer import Consumer
from thor_stream.ingest.toml import overlay
from thor_stream.output.mpc import rules

_OF_ONE_TELESCOPE = {"telescope_name", "telescope_design", "aperture_m"}
_OF_EVERY_SITE = {"allow_unlisted", "bands", "measurers"}
_SITES_TO_PASTE = 5


class Sender(NamedTuple):
    submitter: str
    email: str
    headers: dict[str, SiteHeader]
    """By site."""

    def measurers(self, header: SiteHeader) -> list[str]:
        return [rules.spaced(name) for name in header.measurers] or [self.submitter]


def sender_of(settings: Mapping[str, Any], streams: Sequence[Consumer], sites: Iterable[str]) -> Sender:
    """`settings` are the keys given under `[ades]`."""
    name, email = str(settings.get("submitter") or "").strip(), str(settings.get("email") or "").strip()
    if not name or len(name) > 100 or "|" in name or not name.isprintable():
        raise InputError(
            f'--submitter {name[:60]!r}: give one line of up to 100 characters, with no "|". '
            'The MPC expects initials, then the surname, as in --submitter "Y. Name".'
        )
    if email and not re.fullmatch(EMAIL, email):
        raise InputError(f"--email {email[:80]!r} is not one e-mail address. Correct it.")
    return Sender(rules.spaced(name), email, headers_of(settings, streams, sites))


def headers_of(settings: Mapping[str, Any], streams: Sequence[Consumer], sites: Iterable[str]) -> dict[str, SiteHeader]:
    """The first of `streams` at a site describes it, unless the settings do."""
    common = {key: value for key, value in settings.items() if key in SiteHeader.model_fields}
    own = {site: settings.get("sites", {}).get(site, {}) for site in sites}
    of_stream = {each.observatory: each.ades.model_dump(exclude={"trk_sub_prefix"}) for each in reversed(streams)}
    undescribed = [site for site in own if not _is_described(of_stream.get(site, {}) | own[site])]
    headers = {}
    for site in own:
        # A telescope under plain [ades] is never lent to a second site.
        if len(own) == 1 or undescribed == [site]:
            keys = set(common)
        else:
            keys = _OF_EVERY_SITE if site in of_stream else set(common) - _OF_ONE_TELESCOPE
        header = overlay(of_stream.get(site, {}), {key: common[key] for key in keys & set(common)})
        headers[site] = SiteHeader.model_validate(overlay(header, own[site]))
    return headers


def _is_described(header: Mapping[str, Any]) -> bool:
    return bool(header.get("telescope_design") and header.get("aperture_m"))


def lines_to_paste(sites: Sequence[str]) -> str:
    """The way out for sites whose telescopes are not described."""
    blocks = [
        f'[ades.sites.{site}]\ntelescope_design = "reflector"\naperture_m = 1.0\nastrometric_catalog = "Gaia2"'
        for site in sites[:_SITES_TO_PASTE]
    ]
    others = f"\n\n# and likewise for {', '.join(sites[_SITES_TO_PASTE:])}" if len(sites) > _SITES_TO_PASTE else ""
    return (
        "The MPC requires each site's telescope_design and aperture_m. Put these lines, with the true values, in a "
        "settings file, and give it with --config:\n\n" + "\n\n".join(blocks) + others
    )
