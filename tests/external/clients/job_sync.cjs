// Creates a job through Job Sync, finds it through Job Update, and expires it, with graphql-request.

const { GraphQLClient } = require("graphql-request");

const client = new GraphQLClient(`${process.env.BROKER_URL}/graphql`, {
  headers: { "Broker-App": "service", "Broker-Employer": process.env.EMPLOYER_ID },
});
const CREATE = `mutation Create($input: CreateSourcedJobPostingsInput!) {
  jobsIngest { createSourcedJobPostings(input: $input) { results { jobPosting { sourcedPostingId employerJobId } } } }
}`;
const FIND = "query Find { findEmployerJobsPartner(first: 50) { employerJobs { id } } }";
const EXPIRE = `mutation Expire($id: ID!) {
  jobsIngest { expireSourcedJobsBySourcedPostingId(input: { jobs: [{ sourcedPostingId: $id }] }) { results { trackingKey } } }
}`;
const job = {
  body: {
    title: "Cook",
    description: "Cook for forty.",
    benefits: [],
    location: { country: "US", cityRegionPostal: "Austin, TX 78701" },
  },
  metadata: {
    jobSource: { companyName: "Canteen", sourceName: "Canteen", sourceType: "Employer" },
    jobPostingId: "1",
    datePublished: "2026-01-31T12:00:00Z",
    url: "https://careers.example/1",
  },
};

async function count(id) {
  const { findEmployerJobsPartner } = await client.request(FIND);
  return findEmployerJobsPartner.employerJobs.filter((found) => found.id === id).length;
}

async function main() {
  const { jobsIngest } = await client.request(CREATE, { input: { jobPostings: [job] } });
  const { sourcedPostingId, employerJobId } = jobsIngest.createSourcedJobPostings.results[0].jobPosting;
  console.log(`created: ${await count(employerJobId)} found`);
  await client.request(EXPIRE, { id: sourcedPostingId });
  console.log(`expired: ${await count(employerJobId)} found`);
}

main();
