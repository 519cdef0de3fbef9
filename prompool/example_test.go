package prompool_test

import (
	"log"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/postgres"
	"github.com/connectionpool/connectionpool/prompool"
)

func ExampleNewCollector() {
	dialer, err := postgres.NewDialer("postgres://db.example.com")
	if err != nil {
		log.Fatal(err)
	}
	pool, err := connectionpool.New(dialer, connectionpool.Config{MaxConnections: 20})
	if err != nil {
		log.Fatal(err)
	}
	defer pool.Close()

	prometheus.MustRegister(prompool.NewCollector("tenants", pool, prompool.WithTenants(20)))
}
