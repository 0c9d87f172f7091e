"""Publishes the summary's records to an MQTT broker."""
