"""The page: one for each visitor, all reading one catalogue."""

import asyncio
from collections import Counter

import panel as pn
import xarray as xr

from ...core.errors import InputError, one_line
from ...io import files
from ...report.entries import Entry
from ...report.odd import oddities
from .. import subtraction
from ..catalogue import Catalogue, Reduced
from ..recipe import LostCalibration
from . import style
from .card import card, header
from .connection import Heartbeat
from .cube import CubeView
from .fit import FitView
from .slope import SlopeView
from .style import text
from .table import ExposureTable
from .target import TargetView

TITLE = "SCALES quicklook"
TICK = 100  # milliseconds between looks at the catalogue
_NOTHING, _PREVIOUS, _MARKED = "nothing", "the one before", "the sky"
_IMAGE_TAB, _TARGET_TAB, _FIT_TAB = range(3)


class Page:
    def __init__(self, catalogue: Catalogue) -> None:
        self.catalogue = catalogue
        self.entry: Entry | None = None  # the exposure that is shown
        self._listed: dict[str, Entry] = {}
        self._sky: Entry | None = None  # the marked one, as the table shows it
        self._odd: dict[str, list[str]] = {}
        self._fits: dict[str, Reduced] = {}  # by identity: of the exposure that was last fitted, and of its sky

        self.table = ExposureTable(self._picked)
        self.slope = SlopeView(self._ramp, lambda: catalogue.lenslets(self.entry) if self.entry else None)
        self.cube = CubeView()
        self.target = TargetView(catalogue.stacker)
        self.fit = FitView()
        small = {"margin": 3, "align": "center"}
        self.follow = pn.widgets.Switch(value=True, css_classes=["follow"], **small)
        self.subtract = pn.widgets.RadioButtonGroup(
            options=[_NOTHING, _PREVIOUS, _MARKED], value=_MARKED if catalogue.sky else _NOTHING, **small
        )
        self.mark_sky = pn.widgets.Button(label="Use as sky", on_click=self._mark_sky, **small)
        self.chi2 = pn.widgets.Button(label="χ² cube", on_click=self._fit_chi2, **small)
        self._status = style.Words(margin=(0, 3))
        self._status.object.name = "status"
        self._card = style.Words(margin=(6, 3), min_height=125)
        self._header = style.Words()
        self._tabs = pn.Tabs(
            ("Image and cube", pn.Row(self.slope.layout, self.cube.layout, sizing_mode="stretch_both", margin=0)),
            ("Target", self.target.layout),
            ("χ² fit", self.fit.layout),
            ("Header", pn.Column(self._header, scroll=True, sizing_mode="stretch_both")),
            sizing_mode="stretch_both",
            min_width=700,  # in less the plots are too small, so a notebook scrolls instead
            margin=0,
        )

        def label(html: str) -> pn.pane.HTML:
            return pn.pane.HTML(html, **small)

        side = pn.Column(
            style.controls(label(f"<h1>{TITLE}</h1>"), pn.layout.HSpacer(), label("follow the newest"), self.follow),
            self._status,
            self._card,
            style.controls(label("subtract"), self.subtract, self.mark_sky, pn.layout.HSpacer(), self.chi2),
            self.table.table,
            self.table.trend,
            width=520,
            sizing_mode="stretch_height",
            margin=(0, 10, 0, 0),
        )
        looks = {"background": style.BACKGROUND, "padding": "6px 10px"}
        self.layout = pn.Row(
            side, self._tabs, sizing_mode="stretch_both", min_height=640, min_width=1250, margin=0, styles=looks
        )
        style.dress(self.layout)

        self.follow.param.watch(lambda _: self._follow(), "value")
        self.slope.overlays.param.watch(lambda event: self.cube.view.mark({"saturated"} & {*event.new}), "value")
        self.subtract.param.watch(lambda _: self._draw(), "value")
        self._draw()
        self.tick()

    def served(self) -> pn.viewable.Viewable:
        """The layout, kept up to date for as long as the visitor's session lasts."""
        heartbeat = Heartbeat(pn.state.curdoc, self._status.object)

        def tick() -> None:
            heartbeat.beat()
            self.tick()

        # A change that is made while the browser is still loading the page never reaches it.
        pn.state.onload(lambda: pn.state.add_periodic_callback(tick, TICK))
        return self.layout

    def tick(self) -> bool:
        """Catch up with the catalogue, the zoom and the stack. Return whether any plot has changed."""
        entries, sky = self.catalogue.entries, self.catalogue.sky
        self._status.say(self._summary(entries))
        if entries is self._listed and sky is self._sky:
            changes = [self.slope.catch_up()]  # a ramp is slow, so it waits until its image has been sent
        else:
            changes = [True]
            self._list(entries, sky)
        if self._tabs.active == _TARGET_TAB:
            changes.append(self.target.catch_up(self.entry, entries, sky))
        return any([*changes, *(view.sharpen() for view in (self.slope.view, *self.fit.views))])

    def _summary(self, entries: dict[str, Entry]) -> str:
        folder, states = self.catalogue.folder, Counter(entry.state for entry in entries.values())
        facts = [f'<span class="faint" title="{text(folder)}">{text(files.basename(folder))}</span>']
        if self.catalogue.watcher and not self.catalogue.calibration:
            facts.append('<span class="warning">no calibration</span>')
        facts.append(f"{len(entries)} exposure{'s' * (len(entries) != 1)}")
        for state, look in (("failed", "failure"), ("pending", "warning")):
            facts += [f'<span class="{look}">{states[state]} {state}</span>'] * bool(states[state])
        return f"<p>{' · '.join([*facts, text(self.catalogue.status)])}</p>"

    def _list(self, entries: dict[str, Entry], sky: Entry | None) -> None:
        new_sky, self._listed, self._sky = sky is not self._sky, entries, sky
        in_order = sorted(entries.values(), key=lambda entry: (entry.order, entry.name))
        self._odd = oddities([entry for entry in in_order if entry.state == "done"])
        with pn.io.hold():
            self.table.show(in_order, self._odd, sky)
            self._follow(redraw=new_sky)

    def _follow(self, redraw: bool = False) -> None:
        """Show the newest exposure that is done, or else the present state of the one that was picked."""
        wanted = self.entry and self._listed.get(self.entry.name)
        if (self.follow.value or not wanted) and self._listed:
            wanted = max(self._listed.values(), key=lambda entry: (entry.state == "done", entry.order, entry.name))
        self.table.highlight(wanted.name if wanted else None)
        if redraw or wanted is not self.entry or self.subtract.value == _PREVIOUS:
            self.entry = wanted
            self._draw()

    def _picked(self, entry: Entry) -> None:
        self.entry, self.follow.value = entry, False
        self._draw()

    def _mark_sky(self, _: object) -> None:
        """Mark the exposure that is shown, or take its mark away."""
        if self.entry is not None:
            marked = self.entry is not self.catalogue.sky
            self.catalogue.mark_sky(self.entry.name if marked else "")
            self._list(self.catalogue.entries, self.catalogue.sky)
            self.subtract.value = _MARKED if marked else _NOTHING

    async def _fit_chi2(self, _: object) -> None:
        """Fit the exposure that is shown, or go back from its fit to the stored cube."""
        if (entry := self.entry) is None:
            return
        if entry.identity in self._fits:
            self._fits = {}
            self._tabs.active = _IMAGE_TAB
            self._draw()
            return
        self.chi2.param.update(label="fitting…", disabled=True)
        problem = ""
        try:
            wanted = filter(None, (entry, self._choose_sky(entry)[0]))
            self._fits = {
                each.identity: self._fits.get(each.identity) or await asyncio.to_thread(self.catalogue.chi2, each)
                for each in wanted
            }
            self.entry, self.follow.value, self._tabs.active = entry, False, _FIT_TAB
            self.table.highlight(entry.name)
        except Exception as error:
            problem = f"No χ² cube: {entry.brief(one_line(entry.source, error))}"
        self._draw(problem)

    def _draw(self, problem: str = "") -> None:
        entry, shown, sky, remarks = self.entry, None, None, [problem]
        fit = self._fits.get(entry.identity) if entry else None
        if entry and entry.exposure:
            try:
                shown = fit or self.catalogue.products(entry)
                if (lost := self.catalogue.recipe(entry).lost) and not problem:
                    remarks.append(str(lost))
                shown, sky, remark = self._less_sky(entry, shown, fitted=fit is not None)
                remarks.append(remark)
            except Exception as error:  # a file may have gone since it was listed
                remarks.append(entry.brief(one_line(entry.source, error)))
        with pn.io.hold():
            self._card.say(card(entry, self._odd.get(entry.name, ()) if entry else (), remarks))
            self._header.say(header(shown.slope) if shown else "")
            is_sky = entry is not None and entry is self._sky
            self.mark_sky.param.update(label="Unmark sky" if is_sky else "Use as sky", disabled=shown is None)
            self.chi2.param.update(label="Undo χ²" if fit else "χ² cube", disabled=shown is None or shown.cube is None)
            shift = (entry.metrics.get("shift_x", 0), entry.metrics.get("shift_y", 0)) if entry else (0, 0)
            self.slope.show(shown, sky.name if sky else "", shift)
            self.cube.show(shown, entry or Entry("", ""), sky.name if sky else "")
            self.fit.show(fit)

    def _less_sky(self, entry: Entry, shown: Reduced, fitted: bool) -> tuple[Reduced, Entry | None, str]:
        """The products less the exposure that is to be subtracted, that exposure, and a remark."""
        sky, remark = self._choose_sky(entry)
        if sky is None:
            return shown, None, remark
        other = (self._fits.get(sky.identity) if fitted else None) or self.catalogue.products(sky)
        if not subtraction.are_alike(shown, entry, other, sky):
            return shown, None, f"Nothing is subtracted, as {sky.name} has no cube that was made like this one."
        return subtraction.difference(shown, other), sky, subtraction.doubt_about(sky)

    def _choose_sky(self, entry: Entry) -> tuple[Entry | None, str]:
        """The exposure to subtract, or a remark on why there is none."""
        if self.subtract.value == _NOTHING:
            return None, ""
        if self.subtract.value == _MARKED:
            sky, missing = self._sky, "pick one and press Use as sky"
        else:
            sky, missing = subtraction.one_before(entry, self._listed.values()), "none before is in this mode"
        remark = subtraction.why_not(entry, sky) if sky else f"Nothing is subtracted: {missing}."
        return None if remark else sky, remark

    def _ramp(self, x: int, y: int) -> xr.Dataset | str:
        assert self.entry is not None
        try:
            return self.catalogue.ramp(self.entry, x, y)
        except InputError as error:
            return (
                "its calibration is not found" if isinstance(error, LostCalibration) else f"the raw file {error.cause}"
            )
