"""The methods of assimilation: one method or family a file."""

METHODS = {
    "seik": "pda.filters.ensemble.seik:SEIK",
    "etkf": "pda.filters.ensemble.etkf:ETKF",
    "enkf": "pda.filters.ensemble.enkf:EnKF",
    "denkf": "pda.filters.ensemble.enkf:DEnKF",
    "seek": "pda.filters.reduced.seek:SEEK",
    "sfek": "pda.filters.reduced.sfek:SFEK",
    "sseik": "pda.filters.reduced.sseik:SSEIK",
    "seplk": "pda.filters.reduced.seplk:SEPLK",
    "particle": "pda.filters.weighted.particle:Particle",
    "second-order": "pda.filters.weighted.second_order:SecondOrder",
    "enkf-sis": "pda.filters.weighted.predictor_corrector:EnKFSIS",
    "nudging-sis": "pda.filters.weighted.predictor_corrector:NudgingSIS",
    "ekf": "pda.filters.reduced.ekf:EKF",
    "pef": "pda.filters.fixed_gain.pef:PEF",
    "cooper-haines": "pda.filters.fixed_gain.cooper_haines:CooperHaines",
    "adaptive": "pda.filters.fixed_gain.adaptive:Adaptive",
}
"""Each `[filter] method` and its class, which is imported when it is first needed."""
