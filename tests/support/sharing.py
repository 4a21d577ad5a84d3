"""Pipelines that share their models within one test process, as those of a folder of scans do."""

import chebmpi
from chebmpi.common.cache import StageCache
from chebmpi.pipeline.pipeline import sharing_models

_MODELS = StageCache()


def shared_pipeline(scan):
    return sharing_models(chebmpi.Pipeline(scan), _MODELS)
