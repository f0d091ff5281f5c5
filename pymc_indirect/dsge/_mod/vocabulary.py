"""Dynare's commands, by what reading a model must do with them."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


ENDS = _words("stoch_simul estimation method_of_moments")
"""The model is what stands before the first of these."""

DECLARATIONS = _words("var varexo varexo_det parameters trend_var log_trend_var model_local_variable")

STEADY = _words("steady check resid")
"""They compute the steady state, and so run any updates of parameters in it."""

_READ_STATEMENTS = _words("predetermined_variables varobs")
_READ_BLOCKS = _words(
    "model steady_state_model initval shocks homotopy_setup estimated_params estimated_params_init "
    "estimated_params_bounds"
)

_SKIPPED_STATEMENTS = _words(
    "write_latex_dynamic_model write_latex_static_model write_latex_original_model write_latex_steady_state_model "
    "write_latex_parameter_table write_latex_definitions write_latex_prior_table collect_latex_files model_info "
    "model_diagnostics identification dynare_sensitivity calib_smoother shock_decomposition "
    "realtime_shock_decomposition plot_shock_decomposition initial_condition_decomposition forecast rplot dynatype "
    "dynasave save_params_and_steady_state histval_file smoother2histval bvar_density bvar_forecast unit_root_vars "
    "dsample periods model_comparison varexobs print_bytecode_dynamic_model print_bytecode_static_model data set_time"
)
_SKIPPED_BLOCKS = _words(
    "histval matched_moments irf_calibration moment_calibration shock_groups init2shocks conditional_forecast_paths "
    "epilogue generate_irfs"
)
SKIPPED = _SKIPPED_STATEMENTS | _SKIPPED_BLOCKS

_REFUSED_BY_TOPIC = {
    "Ramsey policy": "ramsey_model ramsey_policy planner_objective evaluate_planner_objective ramsey_constraints",
    "optimal policy": "discretionary_policy osr osr_params optim_weights osr_params_bounds",
    "perfect foresight": "simul perfect_foresight_setup perfect_foresight_solver extended_path endval mshocks "
    "perfect_foresight_with_expectation_errors_setup perfect_foresight_with_expectation_errors_solver initval_file",
    "OccBin": "occbin_constraints occbin_setup occbin_solver occbin_graph occbin_write_regimes",
    "MATLAB in the equations": "external_function",
    "a file of parameter values": "load_params_and_steady_state",
    "another form of the likelihood": "observation_trends deterministic_trends heteroskedastic_shocks "
    "filter_initial_state",
    "another way to write a model": "change_type sigma_e model_remove model_replace model_options var_remove "
    "estimated_params_remove var_model trend_component_model var_expectation_model pac_model markov_switching svar "
    "svar_identification sbvar ms_estimation",
}
REFUSED = {word: topic for topic, words in _REFUSED_BY_TOPIC.items() for word in words.split()}

BLOCKS = _READ_BLOCKS | _SKIPPED_BLOCKS
STATEMENTS = ENDS | DECLARATIONS | STEADY | _READ_STATEMENTS | _SKIPPED_STATEMENTS | frozenset(REFUSED)
