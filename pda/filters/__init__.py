"""The methods of assimilation: one method or family a file."""

METHODS = {
    "seik": "pda.filters.seik:SEIK",
    "etkf": "pda.filters.etkf:ETKF",
    "enkf": "pda.filters.enkf:EnKF",
    "denkf": "pda.filters.enkf:DEnKF",
    "seek": "pda.filters.seek:SEEK",
    "sfek": "pda.filters.sfek:SFEK",
    "sseik": "pda.filters.sseik:SSEIK",
    "seplk": "pda.filters.seplk:SEPLK",
    "particle": "pda.filters.particle:Particle",
    "second-order": "pda.filters.second_order:SecondOrder",
    "enkf-sis": "pda.filters.predictor_corrector:EnKFSIS",
    "nudging-sis": "pda.filters.predictor_corrector:NudgingSIS",
    "ekf": "pda.filters.ekf:EKF",
    "pef": "pda.filters.pef:PEF",
    "cooper-haines": "pda.filters.cooper_haines:CooperHaines",
    "adaptive": "pda.filters.adaptive:Adaptive",
}
"""Each `[filter] method` and its class, which is imported when it is first needed."""
