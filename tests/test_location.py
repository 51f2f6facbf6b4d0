"""What an object store shows that a folder does not."""

from spatial_core.location import Location


def test_the_key_that_marks_a_folder_is_not_in_it(_s3, bucket):
    # As made by "Create folder" in the S3 console.
    _s3.put_object(Bucket=bucket.removeprefix("s3://"), Key="products/")
    folder = Location.parse(bucket) / "products"
    assert folder.children() == folder.files() == []
    (folder / "products").write(b"x")
    assert folder.children() == folder.files() == ["products"]
