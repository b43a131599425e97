"""Reading `stations.yaml` into a Site, or into the list of everything that is wrong with it."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from kom.config.fields import RelativePath, Settings, setting, settings
from kom.config.includes import read_site_files
from kom.config.levels import Level
from kom.config.line_loader import LineLoader, levels_of
from kom.config.model import ApiConfig, SedonaConfig, StoreConfig
from kom.config.names import check_name
from kom.config.problems import ConfigError, Report
from kom.config.references import unmatched_references
from kom.config.site import LineDefinition, Site
from kom.config.templates import Templates
from kom.config.tree import Section
from kom.config.validation import Validator


@settings
class SiteConfig(Settings):
    state_dir: RelativePath = setting(
        "The folder for what KOM keeps on disk, relative to this file's.", default=Path("state")
    )


TOP = Level(
    "the top level", SiteConfig, ("include", "api", "sedona", "store", "templates", "lines")
)
API = Level("the section api", ApiConfig)
SEDONA = Level("the section sedona", SedonaConfig)
STORE = Level("the section store", StoreConfig)


def load_site(path: Path, environ: Mapping[str, str] | None = None) -> Site:
    """Raises ConfigError. Opens no socket, creates no file and needs no event loop."""
    report = Report()
    root = read_site_files(path, os.environ if environ is None else environ, report)
    folder = path.absolute().parent
    outer = Validator(report, folder, (TOP, API, SEDONA, STORE))
    validator = replace(outer, levels=(*outer.levels, *levels_of(None)))
    top = validator.validate(root, TOP, "")
    api_section = validator.section(root, "api", may_be_empty=True)
    api = validator.validate(api_section or Section(root.place), API, "api")
    store_section = validator.section(root, "store", may_be_empty=True)
    store = validator.validate(store_section or Section(root.place), STORE, "store")
    sedona = None
    if "sedona" in root and (section := validator.section(root, "sedona")) is not None:
        sedona = validator.validate(section, SEDONA, "sedona").config
    loader = LineLoader(outer, Templates(root, validator))
    lines = _load_lines(root, validator, loader)
    if report.errors:
        raise ConfigError(report.errors)
    if not lines:
        report.add(root.place_of("lines"), "the site has no lines", is_note=True)
    return Site(
        path,
        api.config,
        folder / top.config.state_dir,
        lines,
        report.notes,
        sedona,
        environ,
        store.config,
    )


def _load_lines(
    root: Section, validator: Validator, loader: LineLoader
) -> dict[str, LineDefinition]:
    lines = {}
    written = validator.section(root, "lines", may_be_empty=True) or Section(root.place)
    for name in written:
        check_name("line", name, written.place_of(name), validator.report)
        section = validator.section(written, name, "lines")
        if section is not None and (line := loader.load(name, section)):
            lines[name] = line
    loader.check_unused_templates()
    loader.aliases.check_against(lines)
    if not validator.report.errors:
        for name, finding in unmatched_references(lines):
            validator.report_finding(finding, written[name], f"line {name}")
    return lines
