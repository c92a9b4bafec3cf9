from narm_cli.estimators.sn_lasso import sn_lasso as narm_plus
