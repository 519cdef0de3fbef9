package otelpool

import "go.opentelemetry.io/otel/attribute"

// These names are from OpenTelemetry's semantic conventions. They are spelled out here because
// importing them would force every user of this module up to a recent OpenTelemetry.

const schemaURL = "https://opentelemetry.io/schemas/1.45.0"

const (
	poolNameKey = attribute.Key("db.client.connection.pool.name")
	stateKey    = attribute.Key("db.client.connection.state")
	userKey     = attribute.Key("user.name")
	databaseKey = attribute.Key("db.namespace")
)

// A description names a metric.
type description struct{ name, unit, text string }

// standard describes a metric of the conventions.
func standard(name, unit, text string) description {
	return description{"db.client.connection." + name, unit, text}
}

// own describes one that they lack.
func own(name, unit, text string) description {
	return description{"connectionpool." + name, unit, text}
}
