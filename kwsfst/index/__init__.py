"""The factor transducer on disk: segments, the manifest, and the code that writes and reads them."""
