"""The HTTP protocol of the G2021 gateway's Sedona driver."""
