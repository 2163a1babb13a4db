import numpy as np
import pytest
import shapely

from foreroad import Raster
from foreroad.scene.geometry import box_corners


@pytest.mark.parametrize("heading", [0.0, 0.4, np.pi / 2, -2.3])
def test_a_pixel_holds_about_the_share_that_a_box_covers(heading):
    raster, box = Raster(20, 16, ahead=14.0, behind=6.0, aside=8.0), np.array([3.3, -1.6, heading, 4.6, 1.9, 1])
    image = raster.paint(box[None, None], channels=2)[0]
    x, y = np.meshgrid(np.arange(-6.0, 14.0), np.arange(-8.0, 8.0), indexing="ij")
    covered = shapely.area(
        shapely.intersection(shapely.box(x, y, x + 1, y + 1), shapely.Polygon(box_corners(box[:3], box[3:5])))
    )
    np.testing.assert_allclose(image[1], covered, atol=1e-5 if heading in (0.0, np.pi / 2) else 0.12)
    assert image[1].sum() == pytest.approx(4.6 * 1.9, rel=0.03)
    assert not image[0].any()


def test_padding_and_what_lies_outside_leave_no_mark():
    boxes = np.array([[[0, 0, 0, 0, 2, 0], [90, 0, 0, 4, 2, 0], [0, -90, 1, 4, 2, 0]]], float)
    assert not Raster().paint(boxes, 1).any()
