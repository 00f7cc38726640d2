"""Settings that every test shares: repeatable Hypothesis runs, and no account of the user's."""

import os

from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

settings.register_profile(
    "s3shield",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("S3SHIELD_TEST_EXAMPLES", "60")),
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.differing_executors],
)
settings.load_profile("s3shield")
# Hypothesis mixes in literals from whichever of our modules are loaded, and has no setting for it.
# In a trial worker, the examples would then depend on the tests that it happened to run earlier.
providers.is_local_module_file = lambda path: False

for name in [name for name in os.environ if name.startswith(("AWS_", "VAULT_", "BAO_"))]:
    del os.environ[name]
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    no_proxy="localhost,127.0.0.1",
)
