"""The ONNX file that the example builds by hand is ResNet-18: it knows what a photograph shows."""

import numpy as np
import onnxruntime
import pytest
from matplotlib.cbook import get_sample_data
from PIL import Image

from tests.support import ROOT, execute

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

# ImageNet's classes for a portrait in a naval uniform.
BOW_TIE, MILITARY_UNIFORM, SUIT = 457, 652, 834


def test_both_forms_recognise_a_portrait_in_uniform(tmp_path):
    portrait = Image.open(get_sample_data("grace_hopper.jpg")).crop((0, 0, 512, 512))
    frame = np.asarray(portrait.resize((224, 224)))
    normalised = (frame / 255 - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]
    logits = []
    for flags, image in [([], normalised.transpose(2, 0, 1).astype("f")), (["--frames"], frame)]:
        done = execute("python", ROOT / "examples" / "resnet18.py", tmp_path, *flags)
        assert done.returncode == 0, done.stderr
        session = onnxruntime.InferenceSession(tmp_path / "resnet18.onnx")
        logits.append(session.run(["logits"], {"image": image[None]})[0][0])
    assert {BOW_TIE, MILITARY_UNIFORM, SUIT} <= set(np.argsort(-logits[0])[:5])
    np.testing.assert_allclose(*logits, atol=1e-3)
