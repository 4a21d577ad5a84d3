"""Amounts, errors and detection limits of regions, on seeds that nothing was chosen on and on the reference scans."""

import csv
import itertools
import time
import warnings
from dataclasses import replace

import numpy as np
from support import lesions
from support.reference import SHARED, reference_path, truth
from support.series import write_series
from support.sharing import shared_pipeline

import chebmpi
from benchmarks.accuracy import FRESH
from benchmarks.measure import row

#: Laboratories of each kind, and animals of each laboratory.
KINDS = {
    "relaxing": (8, 2), "plane": (6, 2), "patches": (2, 2), "volume": (2, 2), "line": (1, 2), "swept line": (1, 1),
    "raster": (1, 1), "learned": (2, 1), "measured": (2, 1), "two tracers": (2, 1),
}  # fmt: skip
_TO_IRON = 1e9 / chebmpi.Settings().magnetisation_per_iron


def _span(values):
    return f"{min(values):.2f} to {max(values):.2f}"


def _count(flags):
    return f"{sum(flags)} of {len(flags)}"


def _holds(rows):
    """An image of zeros with no evidence gives no upper end."""
    return _count([item["iron_low_ug"] <= item["truth"] <= (item["iron_high_ug"] or np.inf) for item in rows])


def _saved_rows(image, regions, path):
    chebmpi.save_image(image, path, overwrite=True)
    result = chebmpi.measure(chebmpi.open_image(path, channel=0), regions)
    shown = result.refitted_map().data[0] if result.image.evidence else 0
    pairs = zip(result.rows(), result.regions, strict=True)
    return [item | {"refitted": (region.shares * shown).sum()} for item, region in pairs]


def _report(label, saved, exported):
    """Of rows that also have their "truth" and "ratio", from MDF and from NIfTI."""
    found = [item for item in saved if item["region"] == "lesion"]
    for ratio in lesions.RATIOS:
        own = [item for item in found if item["ratio"] == ratio]
        amounts, shown = (np.array([item[name] / item["truth"] for item in own]) for name in ("iron_ug", "sum"))
        missed = [item["truth"] < item["detection_limit_ug"] for item in own if item["detected"] == "no"]
        yield row(
            f"{label}, 1:{ratio}",
            f"{_span(amounts)} of the truth, within 15 % in {_count(abs(amounts - 1) < 0.15)} and 30 % in "
            f"{sum(abs(amounts - 1) < 0.3)}; {len(own) - len(missed)} detected, and {_count(missed)} others under "
            f"their limit; range holds in {_holds(own)}; the image shows {_span(shown * _TO_IRON)}, over half in "
            f"{sum(shown * _TO_IRON > 0.5)}, and the refitted map in "
            f"{sum(item['refitted'] > item['truth'] / 2 for item in own)}",
        )
    for source, rows in (("MDF", saved), ("NIfTI", exported)):
        alarms = [item["detected"] == "yes" for item in rows if item["region"].startswith("empty")]
        filled = [item for item in rows if not item["region"].startswith("empty")]
        found = [item for item in rows if item["region"] == "lesion"]
        near = [abs(item["iron_ug"] - item["truth"]) < 1.645 * (item["iron_error_ug"] or 0) for item in found]
        yield row(
            f"{label}, from {source}",
            f"{_count(alarms)} empty regions detected; range holds for {_holds(filled)} others, and {_holds(found)} "
            f"lesions, of which {sum(near)} are within 1.645 errors; median limit "
            f"{np.median([item['detection_limit_ug'] or np.inf for item in found]):.2f} µg",
        )


def lesion_families(folder, kinds=KINDS):
    warnings.simplefilter("ignore", chebmpi.ChebMPIWarning)
    for kind in kinds:
        tables = {"image.mdf": [], "image.nii.gz": []}
        for seed in range(FRESH, FRESH + KINDS[kind][0]):
            laboratory = lesions.Laboratory(kind, seed, folder)
            for _ in range(KINDS[kind][1]):
                animal, record = laboratory.recorder()
                for ratio in lesions.RATIOS:
                    image = shared_pipeline(record(ratio)).image(laboratory.settings).contrasts[0]
                    regions = lesions.regions_of(laboratory.random, animal, image.grid)
                    regions = {name: shares for name, shares in regions.items() if shares.any()}
                    if kind == "two tracers":  # The first contrast is the lesion's alone.
                        regions = {"lesion": regions["lesion"], "empty organ": regions["core"]} | {
                            name: shares for name, shares in regions.items() if name.startswith("empty")
                        }
                    iron = (animal.phantom(ratio, kind != "two tracers")).resampled(image.grid) * _TO_IRON
                    for name, table in tables.items():
                        for item in _saved_rows(image, regions, folder / name):
                            table.append(item | {"truth": (regions[item["region"]] * iron).sum(), "ratio": ratio})
        yield from _report(f"Lesions, {kind}", *tables.values())


def lesions_at_the_limit(folder, first_seed=FRESH):
    """Each animal is scanned with no lesion, and then with one that weighs as much as the limit of its region."""
    warnings.simplefilter("ignore", chebmpi.ChebMPIWarning)
    found = []
    for kind, seed in itertools.product(("relaxing", "plane"), range(first_seed, first_seed + 8)):
        laboratory = lesions.Laboratory(kind, seed)
        for _ in range(4):
            animal, record = laboratory.recorder()
            image = shared_pipeline(record(np.inf)).image(laboratory.settings)
            region = {"lesion": lesions.regions_of(laboratory.random, animal, image.grid, 0)["lesion"]}
            limit = chebmpi.measure(image, region).detection_limit_ug.item()
            image = shared_pipeline(record(lesions.ORGAN_MOMENT * _TO_IRON / limit)).image(laboratory.settings)
            found.append(chebmpi.measure(image, region).detected.item())
    yield row("Lesions as heavy as their limit", f"{_count(found)} detected")


def reference_lesions(folder):
    warnings.simplefilter("ignore", chebmpi.ChebMPIWarning)
    scans, tables = SHARED / "reference" / "lesions", {"image.mdf": [], "image.nii.gz": []}
    settings = chebmpi.fit_particles(scans / "sample.mdf", lesions.FIT, sample_size_mm=2, sample_moment=4e-7).settings
    for known in csv.DictReader((scans / "truth.csv").read_text().splitlines()):
        image = shared_pipeline(scans / f"{known['scan']}.mdf").image(settings)
        for name, table in tables.items():
            rows = _saved_rows(image, scans / f"{known['scan']}.nii.gz", folder / name)
            for region, item in zip(("organ", "lesion", "empty"), rows, strict=True):
                ratio = int(known["scan"].split("-")[-1])
                table.append(item | {"region": region, "truth": float(known[f"{region}_ug"]), "ratio": ratio})
    yield from _report("Reference lesions", *tables.values())


def _whole(image, phantom):
    """The measured iron of the whole image and its own sum, over the truth."""
    moment = phantom.resampled(image.grid).sum()
    return chebmpi.measure(image).iron_ug.item() / _TO_IRON / moment, image.data.sum() / moment


def whole_objects(folder):
    warnings.simplefilter("ignore", chebmpi.ChebMPIWarning)
    results = {}
    for seed in range(FRESH, FRESH + 10):
        laboratory = lesions.Laboratory("relaxing", seed)
        for kind in ("blobs", "blobs", "filled", "bars"):
            scanner = laboratory.scanner
            phantom = scanner.phantom(kind)
            scan = scanner.scan([scanner.signal(phantom)] * 6, 10 ** laboratory.random.uniform(-2.3, -0.9))
            image = shared_pipeline(scan).image(laboratory.settings)
            results.setdefault("smooth" if kind == "blobs" else "sharp", []).append(_whole(image, phantom))
    for tracer in ("large", "small", "wide"):
        sample = reference_path(f"neel-{tracer}-dot")
        moment = truth(sample.stem).data.sum()
        settings = chebmpi.fit_particles(sample, lesions.FIT, sample_size_mm=2, sample_moment=moment).settings
        for path in sorted(sample.parent.glob(f"neel-{tracer}-*.truth.h5")):
            if (name := path.name.split(".")[0]) != sample.stem:
                image = shared_pipeline(reference_path(name)).image(settings)
                results.setdefault("`neel-*`", []).append(_whole(image, truth(name)))
    for label, values in results.items():
        measured, sums = np.transpose(values)
        yield row(
            f"Whole objects of relaxing tracers, {label}",
            f"{_span(measured)} of the truth, within 12 % in {_count(abs(measured - 1) < 0.12)}; the image's sum is "
            f"{_span(sums)}",
        )


def _cpu_seconds(function, *arguments, **keywords):
    start = time.process_time()
    result = function(*arguments, **keywords)
    return time.process_time() - start, result


def _ten_regions(path):
    shape = chebmpi.open_image(path).grid.shape
    return np.arange(np.prod(shape)).reshape(shape) * 10 // np.prod(shape) + 1


def measuring_cost(folder):
    """In CPU time, from file to file or table, with the models and all imports at hand."""
    warnings.simplefilter("ignore", chebmpi.ChebMPIWarning)
    path, scans = folder / "image.mdf", {}
    for kind in ("relaxing", "volume", "line"):
        laboratory = lesions.Laboratory(kind, FRESH)
        scans[kind] = laboratory.recorder()[1](100), laboratory.settings
    scans["20,000 frames"] = write_series(folder / "series.mdf", 20000), lesions.FIT.replace(frames="all")

    def reconstruct(scan, settings, has_evidence=True):
        image = shared_pipeline(scan).image(settings)
        chebmpi.save_image(image if has_evidence else replace(image, evidence=None), path, overwrite=True)

    for label, (scan, settings) in scans.items():
        shared_pipeline(scan).image(settings)
        without = _cpu_seconds(reconstruct, scan, settings, has_evidence=False)[0]
        making, labels = _cpu_seconds(reconstruct, scan, settings)[0], _ten_regions(path)
        measuring = min(
            _cpu_seconds(lambda regions: chebmpi.measure(path, regions).peak_rows(), labels)[0] for _ in "12"
        )
        more = f"; {without:.1f} s to a file without evidence" if settings.frames == "all" else ""
        yield row(
            f"Measuring ten regions over reconstructing, {label}",
            f"{measuring / making:.2f} ({measuring:.2f} s of {making:.2f} s){more}",
        )
