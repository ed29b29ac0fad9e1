"""Keys that a case sets, and that another of its settings leaves without effect. Such a case still runs."""

from collections.abc import Iterator

from .schema import Case, Material, Tissue
from .table import Table

Rule = tuple[object, str, str]
"""Whether it applies; the keys that are then idle, between blanks; and why."""

_OF_CELLS = "ionic_model voltage_variable stimulus_variable parameters scale initial cell_state prepace"
_OF_MEMBRANES = f"{_OF_CELLS} surface_to_volume capacitance"
_OF_THE_ENGINE = "primal scaling threshold levels local_solver coarse_solver share_identical narrow"
_NOT_EIKONAL = "only for eikonal fronts"
_SHAPES_OF_CELLS = ("cross", "convex", "myocytes")


def idle_keys(case: Case) -> dict[str, str]:
    """Each with its reason. A key at its default does not count, since case.json spells out all of those."""
    tables: list[tuple[str, Table, list[Rule]]] = [
        ("mesh", case.mesh, _of_mesh(case)),
        ("fibres", case.fibres, _of_fibres(case)),
        *_materials(case),
        *_purkinje(case),
        *_stimuli(case),
        ("eikonal", case.eikonal, _of_eikonal(case)),
        ("time", case.time, _of_time(case) if case.model != "eikonal" else []),
        *_stop(case),
        ("solver", case.solver, _of_solver(case) if case.model != "eikonal" else []),
        ("output", case.output, _of_output(case)),
        ("output.igb_names", case.output.igb_names, _of_igb_names(case)),
    ]
    found: dict[str, str] = {}
    for name, table, rules in tables:
        for applies, keys, reason in rules:
            for key in keys.split() if applies else ():
                if _is_set(table, key):
                    found.setdefault(f"{name}.{key}", reason)
    return found


def warning_of_idle_keys(case: Case) -> str | None:
    """One line."""
    keys_with: dict[str, list[str]] = {}
    for key, reason in idle_keys(case).items():
        keys_with.setdefault(reason, []).append(key)
    clauses = [f"{', '.join(keys)} ({reason})" for reason, keys in keys_with.items()]
    return f"these keys have no effect: {'; '.join(clauses)}" if clauses else None


def _is_set(table: Table, key: str) -> bool:
    value = getattr(table, key)
    if isinstance(table, Tissue) and key == "ionic_model":  # which Laplace fills in
        return value != "passive"
    return value != type(table).model_fields[key].default


def _of_mesh(case: Case) -> list[Rule]:
    mesh = case.mesh
    shape = mesh.shape
    not_its_key = f"not for the shape {shape!r}" if shape else "not for a mesh file"
    dimension = len(mesh.elements or [])
    is_random = mesh.lost_junctions or case.fibroblasts or (shape == "myocytes" and mesh.length_spread)
    return [
        (shape, "tag_array surface_array merge_nodes", not_its_key),
        (shape and not case.output.electrode_file, "unit", "a generated mesh has its lengths in cm, or with a unit"),
        (shape != "slab", "size", not_its_key),
        (shape not in ("slab", "ellipsoid"), "elements", not_its_key),
        (not mesh.is_grid, "simplices", not_its_key),
        (shape != "biventricle", "edge", not_its_key),
        (shape != "ellipsoid", "phi theta inner outer", not_its_key),
        (shape not in _SHAPES_OF_CELLS, "cells cell_size elements_per_cell", not_its_key),
        (shape != "myocytes", "length_spread", not_its_key),
        (shape and dimension != 1, "cross_section", "the mesh has no lines"),
        (shape and dimension != 2, "thickness", "the mesh has no sheets"),
        (case.model != "emi", "lost_junctions seed extracellular_tags long_axis", "only for EMI"),
        (not is_random, "seed", "nothing is random"),
    ]


def _of_fibres(case: Case) -> list[Rule]:
    fibres = case.fibres
    shape = case.mesh.shape
    is_rule_based = fibres.endo or case.heart_surfaces
    has_sheets = is_rule_based or (len(case.mesh.elements or []) == 3 and not fibres.direction)
    return [
        (case.model == "emi", " ".join(type(fibres).model_fields), "EMI has no fibres"),
        (is_rule_based, "direction file array sheet_array", "the fibres are rule-based"),
        (shape == "biventricle", "endo lv rv epi base", "the generated heart knows its surfaces"),
        ("rv" not in case.heart_surfaces, "rv_angles", "fibres.rv is not given"),
        (fibres.direction, "file array sheet_array", "fibres.direction is given"),
        (fibres.direction and shape, "angles", "fibres.direction is given"),
        (fibres.file, "array sheet_array", "fibres.file is given"),
        (shape, "sheet_array", "the mesh is generated"),
        (has_sheets, "without_sheets", "the mesh has sheets"),
    ]


def _purkinje(case: Case) -> Iterator[tuple[str, Table, list[Rule]]]:
    if table := case.purkinje:
        rules: list[Rule] = [
            (table.files, "seed spacing", "the trees are read from files"),
            (not table.files, "unit", "the trees are grown"),
            (case.has_eikonal_fronts, "ionic_model parameters scale", "eikonal trees have no cells"),
            (case.has_eikonal_fronts, "cross_section junction_resistance", "eikonal junctions have their delays"),
            (table.count == 1, "period", "a train of pulses needs a count"),
        ]
        yield "purkinje", table, rules


def _of_eikonal(case: Case) -> list[Rule]:
    return [
        (not case.has_eikonal_fronts, " ".join(type(case.eikonal).model_fields), _NOT_EIKONAL),
        (not case.purkinje, "junction_delay retrograde_delay left_delay right_delay", "there is no [purkinje]"),
        (case.model != "eikonal", "action_potential", "the cells have their own"),
    ]


def _materials(case: Case) -> Iterator[tuple[str, Table, list[Rule]]]:
    tissue = case.tissue
    materials: dict[str, Material] = {"tissue": tissue, **case.named_regions}

    has_no_ue = not case.has_extracellular_space
    may_have_bath = not case.mesh.shape or tissue.bath_tags or any(each.bath for each in materials.values())
    lead_integral = _has_electrodes(case) and case.output.ecg in ("auto", "integral") and not case.torso
    sigma_i_alone = has_no_ue and tissue.monodomain_sigma == "intracellular"
    sigma_i_is_taken = "monodomain_sigma takes sigma_i alone"

    # openCARP's regions always have all of their conductivities, and its cases have this rule for their sheets.
    is_own = not (case.mesh.file and case.fibres.without_sheets == "second")

    for number, (name, material) in enumerate(materials.items()):
        is_region = material is not tissue
        checks_bath = is_own and (is_region or not lead_integral)
        stays_bath = material.bath and all(later.bath is not False for later in case.region[number:])
        rules: list[Rule] = [
            (not case.has_eikonal_fronts, "velocity", _NOT_EIKONAL),
            (case.model != "eikonal", "ap_duration", "only for model 'eikonal'"),
            (case.model != "emi", "gap_resistance", "only for EMI"),
            (case.model == "emi", "surface_to_volume sigma_bath", "not for EMI"),
            (case.model == "laplace", _OF_MEMBRANES, "a Laplace case has no cells"),
            (checks_bath and not may_have_bath, "sigma_bath", "there is no bath"),
            (checks_bath and has_no_ue, "sigma_bath", "no u_e is solved for"),
            (is_own and is_region and stays_bath, f"sigma_i sigma_e {_OF_MEMBRANES}", "a bath has only sigma_bath"),
            (is_own and is_region and sigma_i_alone, "sigma_e", sigma_i_is_taken),
            (not is_region and sigma_i_alone, "sigma_e_factor", sigma_i_is_taken),
        ]
        yield name, material, rules
        if prepace := material.prepace:
            yield f"{name}.prepace", prepace, [(not prepace.beats, "period duration amplitude step", "beats is 0")]


def _stimuli(case: Case) -> Iterator[tuple[str, Table, list[Rule]]]:
    """While any stimulus with `balance` is on, all extracellular currents are balanced."""
    has_current = any(each.kind == "extracellular" and each.voltage is None for each in case.stimulus)
    is_grounded = case.ground or any(each.voltage is not None for each in case.stimulus)
    for number, stimulus in enumerate(case.stimulus):
        rules: list[Rule] = [
            (stimulus.count == 1, "period", "a train of pulses needs a count"),
            (not has_current, "balance", "there is no extracellular current"),
            (is_grounded and case.mesh.shape, "balance", "the ground takes the excess"),  # a file may have pieces
        ]
        yield f"stimulus.{number}", stimulus, rules


def _of_time(case: Case) -> list[Rule]:
    time = case.time
    is_multirate = time.is_multirate
    return [
        (case.model == "monodomain" and not is_multirate, "scheme", f"monodomain runs 'split' for {time.scheme!r}"),
        (is_multirate, "adaptive max_change", "multirate follows time.accuracy"),
        (not is_multirate, "accuracy", "only for the scheme 'multirate'"),
        (not is_multirate and not time.adaptive, "max_change max_step", "time.adaptive is off"),
        (not is_multirate and not time.longer_steps, "adaptive max_change", "time.max_step is under four steps"),
    ]


def _stop(case: Case) -> Iterator[tuple[str, Table, list[Rule]]]:
    if stop := case.stop:
        is_late = stop.not_before is not None and stop.not_before + stop.quiet_for >= case.time.end
        rules: list[Rule] = [
            (case.model == "eikonal", "quiet_for not_before crossing", "model 'eikonal' takes no steps"),
            (stop.quiet_for >= case.time.end, "quiet_for", "time.end comes first"),
            (is_late and stop.not_before, "not_before", "time.end comes first"),
        ]
        yield "stop", stop, rules


def _of_solver(case: Case) -> list[Rule]:
    solver = case.solver
    time = case.time
    has_blocks = solver.method.startswith("block")
    is_multirate = time.is_multirate
    is_newton = time.is_nonlinear and case.model == "bidomain"
    is_symmetric = not is_newton or time.is_symmetric
    has_no_ue = not case.has_extracellular_space
    return [
        (has_no_ue, f"{_OF_THE_ENGINE} krylov restart", "monodomain needs no BDDC"),
        (has_no_ue and is_multirate, "max_iterations guess", "multirate monodomain has no Krylov solver"),
        (is_multirate and (has_no_ue or case.model != "monodomain"), "rtol", "multirate follows time.accuracy"),
        (not has_blocks, "blocks", "solver.method is no block preconditioner"),
        (has_blocks and solver.blocks != "bddc", _OF_THE_ENGINE, f"the blocks have {solver.blocks!r}, not BDDC"),
        (solver.primal != "adaptive", "threshold", "only for primal = 'adaptive'"),
        (solver.primal == "adaptive" and solver.scaling != "deluxe", "scaling", "adaptive constraints take deluxe"),
        (solver.krylov != "gmres" and is_symmetric, "restart", "only for GMRES"),
        (not is_newton, "newton newton_rtol max_newton_iterations", "the scheme does not use Newton's method"),
        (is_newton or case.model == "laplace", "guess", "its solves start from zero"),
    ]


def _has_electrodes(case: Case) -> bool:
    return bool(case.output.electrodes or case.output.missing_electrodes)


def _of_output(case: Case) -> list[Rule]:
    output = case.output
    is_eikonal = case.model == "eikonal"
    has_no_frames = output.every == 0 or (is_eikonal and output.every is None)
    return [
        (not _has_electrodes(case) and output.ecg != "solve", "ecg", "there are no electrodes"),
        (case.model != "monodomain", "ue", "only monodomain has no u_e without it"),
        (is_eikonal, "checkpoint_every states crossings", "model 'eikonal' takes no steps"),
        (is_eikonal and output.fields != ["v"], "fields", "model 'eikonal' has only v"),
        (is_eikonal and any(each.field != "v" for each in output.igb_files.values()), "igb_files", "but those of v"),
        (has_no_frames and not output.probes, "fields", "there are neither frames nor probes"),
        (has_no_frames and not output.igb_names.electrodes, "igb", "there are no frames"),
        (output.ecg == "solve" and not output.probes, "traces_every", "the ECG has a row for each frame"),
    ]


def _of_igb_names(case: Case) -> list[Rule]:
    output = case.output
    potentials = {"bidomain": ["v", "ue"], "emi": ["v", "ue", "ui"], "laplace": ["ue"]}
    saved = [*(output.fields or potentials.get(case.model, ["v"])), *["ue"] * output.solves_for_frames]
    return [
        (not output.igb, "v ue ui electrodes", "output.igb is off"),
        *((name not in saved, name, "no such field is saved") for name in ("v", "ue", "ui")),
        (not _has_electrodes(case), "electrodes", "there are no electrodes"),
    ]
