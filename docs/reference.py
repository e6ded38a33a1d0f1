"""Which members of a public class the API reference shows."""

# These stay callable, but are how the library's own parts talk to each other. 'Class.name' is for one class and its
# subclasses.
PLUMBING = """
    activity_at activity_cells activity_edges arg_constraints as_control_problem as_holding as_of batch_device
    batch_shapes before_times bucket_prices by_monte_carlo carry cash_flows cells check_calendar check_definition
    check_in_strip check_self_decomposable check_takes check_terms configure_optimizers control_problem_at count_jumps
    count_stationary_jumps cumulant_formula cumulant_weight curve_parameters curve_prefixes declarations declare
    default_clock derivatives drift driftless_exponent driftless_log_cf dynamics_in dynamics_of edges evaluating
    exponent_change extremes factor_prefixes factor_starts facts fingerprint finish first_day fitted_form groups
    has_dates has_finite_variation has_hidden_jumps in_float64 index_of is_book is_continuous is_default_for
    is_part_way is_smooth is_stepwise judged load_state_dict loading_rows lowest map_parameters marks_its_jumps
    moneyness_of named_constraints named_parts named_profiles nodes on on_before_batch_transfer
    on_before_optimizer_step on_fit_start on_host on_load_checkpoint on_save_checkpoint optimizer_for own_constraints
    payments_on pays_each_time placed placed_on placing_terms predict_step qualified_name remarked rival_scores scaled
    series_radius set_fixings set_parts set_profiles set_up setup sized_for state_dict steady step_cumulant step_decay
    step_drift subtracts_drift switched_off tail_advice term_of_the_past test_step training training_step
    transfer_batch_to_device validate validation_step values_at vanilla_cash with_attributes with_past years_on
    Factor.steps Factor.timeline ForwardCurve.at ForwardCurve.over ForwardCurve.resolution MarketModel.market
    MarketModel.series NumberedDataModule.steps Profile.at Profile.resolution SampledEngine.parts SampledEngine.policy
    SampledEngine.price_paths SampledEngine.valued Tradable.span Transition.distinct Transition.increment
    Transition.key Transition.n_pieces Transition.select Underlying.deliveries Underlying.key
    NumberedDataModule.overlap PPA.in_pieces PPA.periods_on PPA.profile_in PPA.terms PPA.terms_in
""".split()  # noqa: SIM905

# Plumbing that a user's subclass writes or calls, which shows on the base class alone.
FOR_SUBCLASSES = {
    "Law": "count_jumps count_stationary_jumps cumulant_formula drift driftless_exponent has_finite_variation",
    "PathContract": "cash_flows declare is_continuous pays_each_time set_fixings",
    "Option": "index_of",
    "Engine": "check_takes derivatives is_default_for",
    "Transition": "drift",
}


def members_of(kind):
    """Its own and its inherited ones, but none of torch's or Lightning's."""
    bases = [base for base in kind.__mro__ if base.__module__.startswith("torchfgmc.")]
    owners = {"", *(base.__name__ for base in bases)}
    hidden = {name for owner, _, name in (entry.rpartition(".") for entry in PLUMBING) if owner in owners}
    hidden -= set(FOR_SUBCLASSES.get(kind.__name__, "").split())
    return sorted({name for base in bases for name in vars(base) if not name.startswith("_")} - hidden)
