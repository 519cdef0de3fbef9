package otelpool_test

import (
	"log"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/otelpool"
)

var pool *connectionpool.ConnectionPool // from connectionpool.New

func ExampleInstrument() {
	stop, err := otelpool.Instrument("tenants", pool, otelpool.WithTenants(20))
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = stop() }()
}
