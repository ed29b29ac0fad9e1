"""The keys that are read, those that change no physics, and those that are harmless at one value.

`[]` stands for any index. The manual's table is made from these.
"""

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
    "bidm_eqv_mono": Key("1", "`tissue.monodomain_sigma`"),
    "mass_lumping": Key("1", "`time.mass`"),
    "dt": Key("5", "`time.step`, the shortest of `multirate`"),
    "tend": Key("100", "`time.end`"),
    "spacedt": Key("3", "`output.every`"),
    "vofile": Key("vm", "`output.igb_names.v` †"),
    "phiefile": Key("phie", "`output.igb_names.ue` †"),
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
    "prepacing_stimstr": Key(None, "`prepace.amplitude` †"),
    "num_stim": Key("2", "cuts its list"),
    **_of_stimulus("crct.type", "stimtype", "0", "0 `membrane_current`, 1 extracellular, 2 `voltage`, 3 `ground`"),
    **_of_stimulus("crct.total_current", "total_current", "0", "`total_current`"),
    **_of_stimulus("pulse.strength", "strength", "0", "of a square pulse"),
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
    "num_tsav": Key(None, "cuts its list"),
    "tsav": Key(None, "`output.states`"),
    "tsav_ext": Key(None, "the ends of their names, in place of the times †"),
    "write_statef": Key("state", "their start, as in `state.1950.0`"),
    "start_statef": Key(None, "`start.state`"),
    "phie_rec_ptf": Key(None, "`output.electrode_file`, for the lead integral"),
    "phie_recovery_file": Key("phie_recovery", "`output.igb_names.electrodes` †"),
}

WITHOUT_PHYSICS = (
    # Solvers and partitions
    *("cg_*", "*_use_pt", "*_options_file", "parab_solve", "ellip_solve", "theta", "ode_fac", "operator_splitting"),
    *("mat_entries_per_row", "renumbering", "pstrat*", "redist", "flavor", "device_id", "floating_ground*"),
    *("mapping_mode", "rseed", "krylov_*", "mech_finite_element"),
    # Input and output
    *("*.name", "*.num_IDs", "timedt", "meshformat", "gridout_*", "dataout_*", "output_level", "buildinfo"),
    *("dump*", "*.dump_*", "*_dumps", "num_gvecs", "gvec[].*", "num_trace", "trace*", "phieifile", "retagfile"),
    *("compute_APD", "actthresh", "recovery_thresh", "phie_rec_meth", "ppID", "post_processing_opts", "localize_pts"),
    *("chkpt_*", "queue_time", "num_io_nodes", "num_external_imp", "external_imp*", "display_*", "*.no_elem_split"),
    "mesh_statistics",
)

HARMLESS_AT = {
    **dict.fromkeys(("imp_region[].plugins", "imp_region[].plug_param", "imp_region[].plug_sv_init"), ""),
    **dict.fromkeys(("stimulus[].pulse_file", "stim[].pulse.file", "stimulus[].data_file"), ""),
    **dict.fromkeys(("num_adjustments", "num_ekregions", "num_mechanic_regions", "extracell_monodomain_stim"), "0"),
    **dict.fromkeys(("fluct", "stimulus[].bias", "stim[].pulse.bias", "stim[].pulse.shape", "stimulus[].s2"), "0"),
    **dict.fromkeys(("imp_region[].volFrac", "par_fac", "stim[].elec.domain", "stimulus[].d1"), "1"),
    **dict.fromkeys(("stimulus[].balance", "stim[].crct.balance"), "-1"),
    **dict.fromkeys(("stimulus[].tau_edge", "stim[].pulse.tau_edge"), "0"),
}

COUNTS = {
    "gregion": "num_gregions",
    "imp_region": "num_imp_regions",
    "phys_region": "num_phys_regions",
    "tagreg": "numtagreg",
    "stim": "num_stim",
    "stimulus": "num_stim",
    "lats": "num_LATs",
    "adjustment": "num_adjustments",
    "ekregion": "num_ekregions",
}
"""The key that cuts each list of tables."""


def changes_no_physics(pattern: str) -> bool:
    """For a key with `[]` in place of its indices."""
    return any(fnmatchcase(pattern.lower(), known.lower().replace("[]", "[[]]")) for known in WITHOUT_PHYSICS)


def manual() -> str:
    """In Markdown."""

    def quoted(*names: str | None) -> str:
        return ", ".join(f"`{name}`" for name in names if name)

    lines = ["| Key | Default | Here |", "|---|---|---|"]
    for name, key in SUPPORTED.items():
        lines.append(f"| {quoted(name, key.old_name)} | {key.default or ''} | {key.meaning} |")
    harmless = [f"{name} = " + (value or '""') for name, value in HARMLESS_AT.items()]
    lines += ["", f"Ignored: {quoted(*WITHOUT_PHYSICS)}."]
    lines += ["", f"Ignored at these values, and else refused: {quoted(*harmless)}."]
    return "\n".join(lines)
