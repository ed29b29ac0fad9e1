"""The keys that are read, and the others: without effect, warned of, or harmless at one value.

`[]` stands for any index. The manual's table is made from these.
"""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import NamedTuple


class Key(NamedTuple):
    default: str | None
    meaning: str
    old_name: str | None = None


def _of_stimulus(name: str, old_name: str | None, default: str | None, meaning: str) -> dict[str, Key]:
    return {f"stim[].{name}": Key(default, meaning, old_name and f"stimulus[].{old_name}")}


SUPPORTED = {
    "meshname": Key("project", "`mesh.file`, in µm"),
    "orthoname": Key(None, "`fibres.file`"),
    "simID": Key(None, "the folder of results, unless `--out` is given"),
    "experiment": Key("0", "0, or 2 for the model `laplace`, with σ_i + σ_e †"),
    "bidomain": Key("0", "0 and 1 are the `model`; 2 is monodomain with `output.ue`"),
    "bidm_eqv_mono": Key("1", "`tissue.monodomain_sigma`, with `bidomain = 0` alone"),
    "mass_lumping": Key("1", "`time.mass`"),
    "dt": Key("5", "`time.step`, the shortest of `multirate`"),
    "tend": Key("100", "`time.end`"),
    "spacedt": Key("3", "`output.every`"),
    "vofile": Key("vm", "`output.igb_names.v` †"),
    "phiefile": Key("phie", "`output.igb_names.ue` †"),
    "dataout_i": Key("2", "3 gives the file of v only the nodes of `dataout_i_vtx` †; 0 and 2 give it all"),
    "dataout_i_vtx": Key(None, "`vertices` in `output.igb_files`"),
    "dataout_e": Key("2", "likewise for u_e"),
    "dataout_e_vtx": Key(None, "`vertices` in `output.igb_files`"),
    "num_gvecs": Key(None, "cuts its list"),
    "gvec[].name": Key(None, "a name in `output.igb_files` †"),
    "gvec[].ID": Key(None, "its `field`, which must be the same for all regions †"),
    "gvec[].bogus": Key("0", "`missing` †"),
    "chkpt_intv": Key("0", "`output.checkpoint_every`"),
    "num_gregions": Key(None, "cuts its list. Region 0 is the `tissue`, and the others are a `region` each."),
    "gregion[].ID": Key(None, "`tags`"),
    "gregion[].g_il": Key("0.174", "`sigma_i` along the fibre"),
    "gregion[].g_it": Key("0.019", "across it"),
    "gregion[].g_in": Key("0.019", "along the sheet's normal, where the mesh has sheets †"),
    "gregion[].g_el": Key("0.625", "`sigma_e` along the fibre"),
    "gregion[].g_et": Key("0.236", "across it"),
    "gregion[].g_en": Key("0.236", "along the sheet's normal, where the mesh has sheets †"),
    "gregion[].g_bath": Key("1", "`sigma_bath`"),
    "gregion[].g_mult": Key("1", "a factor on all of these"),
    "gi_scale_vec": Key(None, "`tissue.sigma_i_factor`"),
    "ge_scale_vec": Key(None, "`tissue.sigma_e_factor`"),
    "numtagreg": Key(None, "cuts its list"),
    "tagreg[].type": Key("1", "only 4, a list of elements"),
    "tagreg[].elemfile": Key(None, "`mesh.retag` †"),
    "tagreg[].tag": Key(None, "their new tag"),
    "num_phys_regions": Key(None, "cuts its list"),
    "phys_region[].ptype": Key("0", "0 is intracellular, and 1 † extracellular"),
    "phys_region[].ID": Key(None, "other tags are bath, or are left out with `mesh.only_tags`"),
    "num_imp_regions": Key(None, "cuts its list"),
    "imp_region[].ID": Key(None, "`tags`"),
    "imp_region[].im": Key("LuoRudy91", "`ionic_model`"),
    "imp_region[].im_param": Key(None, "`parameters` and `scale`"),
    "imp_region[].im_sv_init": Key(None, "`cell_state`"),
    "imp_region[].cellSurfVolRatio": Key("0.14", "`surface_to_volume`"),
    "prepacing_beats": Key("0", "`prepace.beats`"),
    "prepacing_bcl": Key(None, "`prepace.period`"),
    "prepacing_lats": Key(None, "`prepace.activation`"),
    "prepacing_stimdur": Key(None, "`prepace.duration` †"),
    "prepacing_stimstr": Key("60", "`prepace.amplitude`"),
    "num_stim": Key("2", "cuts its list"),
    **_of_stimulus(
        "crct.type", "stimtype", "0", "0 `membrane_current`, 1 extracellular, 2 `voltage`, 3 `ground`, 9 `clamp`"
    ),
    **_of_stimulus("crct.total_current", "total_current", "0", "`total_current`"),
    **_of_stimulus("pulse.strength", "strength", "0", "the value of that key"),
    **_of_stimulus("pulse.shape", None, "1", "0 is square, and 1 has a `shape` from the next two keys"),
    **_of_stimulus("pulse.tau_edge", "tau_edge", "0.01", "`shape.rise`, and above 0.01 ms `shape.fall` too"),
    **_of_stimulus("pulse.tau_plateau", "tau_plateau", "1000", "`shape.decay`; above 10⁵ ms there is none"),
    **_of_stimulus("pulse.file", "pulse_file", None, "`shape.file` †"),
    **_of_stimulus("ptcl.start", "start", "0", "`start`"),
    **_of_stimulus("ptcl.duration", "duration", None, "`duration`; by default the rest of the run"),
    **_of_stimulus("ptcl.npls", "npls", "1", "`count`"),
    **_of_stimulus("ptcl.bcl", "bcl", None, "`period`"),
    **_of_stimulus("ptcl.stimlist", None, None, "a list for `start`, in which `+240` adds to the one before"),
    **_of_stimulus("elec.vtx_file", "vtx_file", None, "`vertices`"),
    **_of_stimulus("elec.vtx_fcn", "vtx_fcn", "0", "`vertex_values` †"),
    **_of_stimulus("elec.geomID", "geometry", "-1", "`tags`"),
    **_of_stimulus("elec.geom_type", None, "2", "1 `sphere`, 2 `box`, 3 `cylinder` †"),
    **_of_stimulus("elec.p0", None, "0 0 0", "its centre, or its first corner or end"),
    **_of_stimulus("elec.p1", None, "100 100 100", "the second"),
    **_of_stimulus("elec.radius", None, "100", "`radius`"),
    **{f"stimulus[].{axis}0": Key("0", "a `box` from here") for axis in "xyz"},
    **{f"stimulus[].{axis}d": Key("100", "of this size") for axis in "xyz"},
    "stimulus[].ctr_def": Key("0", "1 centres it on x0, y0 and z0"),
    "num_LATs": Key(None, "cuts its list"),
    "lats[].ID": Key("vm_act", "a name in `output.crossings`"),
    "lats[].threshold": Key("-10", "`threshold`"),
    "lats[].mode": Key("0", "`direction`; 1 is down"),
    "lats[].all": Key("1", "0 writes `init_acts_ID-thresh.dat`, and 1 `ID-thresh.dat` †"),
    "lats[].start": Key("0", "`after` †"),
    "lats[].method": Key("1", "with any other, the detector is ignored"),
    "lats[].measurand": Key("0", "likewise"),
    "t_sentinel": Key("-1", "`stop.quiet_for`"),
    "t_sentinel_start": Key("0", "`stop.not_before` †"),
    "sentinel_ID": Key("-1", "`stop.crossing`"),
    "num_tsav": Key(None, "cuts its list. A time that is missing is `tend` less `dt`."),
    "tsav": Key(None, "`output.states`"),
    "tsav_ext": Key(None, "the ends of their names, in place of the times †"),
    "write_statef": Key("state", "their start, as in `state.1950.0`"),
    "start_statef": Key(None, "`start.state`"),
    "phie_rec_ptf": Key(None, "`output.electrode_file`, for the lead integral of the monodomain `source`"),
    "phie_recovery_file": Key("phie_recovery", "`output.igb_names.electrodes` †"),
}

WITHOUT_EFFECT = (
    # Solvers and partitions
    *("cg_*", "*_use_pt", "*_options_file", "parab_solve", "ellip_solve", "theta", "ode_fac", "operator_splitting"),
    *("mat_entries_per_row", "renumbering", "pstrat*", "redist", "flavor", "device_id", "floating_ground"),
    *("mapping_mode", "rseed", "krylov_*", "mech_finite_element", "num_io_nodes", "localize_pts", "*.no_elem_split"),
    # Names and messages
    *("*.name", "*.num_IDs", "gvec[].units", "gvec[].imp", "timedt", "meshformat", "output_level", "buildinfo"),
    *("display_*", "mesh_statistics"),
    # These belong to a key that is warned of or refused.
    *("trace*", "actthresh", "recovery_thresh", "ppID", "external_imp*", "*.s2"),
)

_NO_FILE = "no such file is written"
WARNED_OF = {
    "gridout_*": ("0", "no mesh files are written: the results have the nodes of the whole mesh, bath included"),
    "compute_APD": ("0", "the APDs are in maps.xdmf, and with --set output.beats=true in beats.xdmf"),
    "num_trace": ("0", "no traces of nodes are written: see output.probes and output.fields"),
    "*_dumps": ("", f"{_NO_FILE}: see gvec[], or output.fields"),
    "dump*": ("0", _NO_FILE),
    "*.dump*": ("0", _NO_FILE),
    "phieifile": ("", f"{_NO_FILE}: the file of u_e has the tissue's nodes too"),
    "retagfile": ("", _NO_FILE),
    "dataout_*": ("2", "only `dataout_i` and `dataout_e` choose the nodes of a file"),
    "chkpt_*": ("0", "checkpoints are written throughout the run, if chkpt_intv is given"),
    "queue_time": ("0", "no checkpoint is written at that time, but one is on SIGTERM"),
    "floating_ground_*": ("-1", "without a ground, u_e has zero mean, and is not measured against a node"),
    "phie_rec_meth": ("1", "the electrodes are always read by one lead integral"),
    "post_processing_opts": ("0", "there is no post-processing: phie_rec_ptf alone gives the electrodes' potentials"),
    "num_external_imp": ("0", "compiled cell models are not loaded: `im` names a built-in one or a file"),
}
"""They change no physics, but what the user gets. Each has a value at which it does not, and what happens instead."""

HARMLESS_AT = {
    **dict.fromkeys(("imp_region[].plugins", "imp_region[].plug_param", "imp_region[].plug_sv_init"), ""),
    "stimulus[].data_file": "",
    **dict.fromkeys(("num_adjustments", "num_ekregions", "num_mechanic_regions", "extracell_monodomain_stim"), "0"),
    **dict.fromkeys(("fluct", "stimulus[].bias", "stim[].pulse.bias"), "0"),
    **dict.fromkeys(("imp_region[].volFrac", "par_fac", "stim[].elec.domain", "stimulus[].d1"), "1"),
    **dict.fromkeys(("stim[].pulse.d1", "stim[].pulse.tilt_time", "stim[].pulse.tilt_ampl"), "1"),
    **dict.fromkeys(("stimulus[].balance", "stim[].crct.balance"), "-1"),
}

COUNTS = {
    "gregion": "num_gregions",
    "imp_region": "num_imp_regions",
    "phys_region": "num_phys_regions",
    "tagreg": "numtagreg",
    "stim": "num_stim",
    "stimulus": "num_stim",
    "lats": "num_LATs",
    "gvec": "num_gvecs",
    "adjustment": "num_adjustments",
    "ekregion": "num_ekregions",
}
"""The key that cuts each list of tables."""


def matching(pattern: str, wildcards: Iterable[str]) -> str | None:
    """The first that fits a key with `[]` in place of its indices."""
    return next((each for each in wildcards if fnmatchcase(pattern.lower(), each.lower().replace("[]", "[[]]"))), None)


def manual() -> str:
    """In Markdown."""

    def quoted(*names: str | None) -> str:
        return ", ".join(f"`{name}`" for name in names if name)

    lines = ["| Key | Default | Here |", "|---|---|---|"]
    for name, key in SUPPORTED.items():
        lines.append(f"| {quoted(name, key.old_name)} | {key.default or ''} | {key.meaning} |")
    harmless = [f"{name} = " + (value or '""') for name, value in HARMLESS_AT.items()]
    lines += ["", f"Ignored: {quoted(*WITHOUT_EFFECT)}."]
    lines += ["", "Ignored, with a warning:", "", "| Key | Instead |", "|---|---|"]
    lines += [f"| `{name}` | {instead} |" for name, (_, instead) in WARNED_OF.items()]
    lines += ["", f"Ignored at these values, and else refused: {quoted(*harmless)}."]
    return "\n".join(lines)
